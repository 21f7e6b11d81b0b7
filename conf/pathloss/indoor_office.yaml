_target_: sere.pathloss.IndoorOffice
