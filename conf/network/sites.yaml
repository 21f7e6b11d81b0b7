kind: sites
stations: null
users: null
antennas: null
gains: null
gains_unit: null
gains_variable: null
shadowing_db: 0
