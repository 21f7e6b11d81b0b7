_target_: sere.pathloss.ThreeSlope
d0_m: 10
d1_m: 50
