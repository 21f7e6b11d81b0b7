_target_: sere.pathloss.ThreeSlope
