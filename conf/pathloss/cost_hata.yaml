_target_: sere.pathloss.CostHata
carrier_mhz: 1900
station_height_m: 15
user_height_m: 1.65
d0_m: 10
d1_m: 50
shadowing: true
