kind: remote
address: null
scheduler_file: null
