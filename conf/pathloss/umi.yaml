_target_: sere.pathloss.UMi
