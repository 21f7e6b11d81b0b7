kind: local
workers: null
memory: null
dashboard: null
