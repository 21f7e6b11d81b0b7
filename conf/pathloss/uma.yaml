_target_: sere.pathloss.UMa
