_target_: sere.pathloss.IndoorOffice
carrier_ghz: 3.5
station_height_m: 3
user_height_m: 1
line_of_sight: random
shadowing: true
office: open
