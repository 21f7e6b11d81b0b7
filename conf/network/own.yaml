kind: own
