"""The model of a channel as a Gaussian field, whose power spectrum over delay and angle is learnt."""
