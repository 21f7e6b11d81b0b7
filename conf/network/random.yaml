kind: random
side_m: 2000
antennas: 1
shadowing_db: 0
wrap_around: false
station_count: null
