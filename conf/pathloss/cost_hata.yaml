_target_: sere.pathloss.CostHata
