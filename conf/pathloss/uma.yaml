_target_: sere.pathloss.UMa
carrier_ghz: 3.5
station_height_m: 25
user_height_m: 1.5
line_of_sight: random
shadowing: true
