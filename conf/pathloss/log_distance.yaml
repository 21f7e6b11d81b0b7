_target_: sere.pathloss.LogDistance
intercept_db: -30.5
slope_db: 36.7
height_m: 10
