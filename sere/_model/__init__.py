"""How the stations transmit: the model's keywords, and what they mean on one network."""
