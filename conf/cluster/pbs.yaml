kind: pbs
