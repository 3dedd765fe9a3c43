"""Monte Carlo studies: design, run, checkpoint, summarise."""
