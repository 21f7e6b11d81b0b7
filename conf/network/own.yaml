kind: own
function: null
max_users: null
max_stations: null
