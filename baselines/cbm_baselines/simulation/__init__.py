"""What a known policy costs: from its Markov chain, or by simulation."""
