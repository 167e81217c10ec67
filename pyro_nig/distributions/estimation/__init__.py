"""Maximum likelihood for one NIG or MNIG. The work is done on the host, in float64."""
