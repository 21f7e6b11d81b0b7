_target_: sere.pathloss.LogDistance
