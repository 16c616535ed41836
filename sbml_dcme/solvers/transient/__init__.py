"""The distribution of a Markov chain over time, with a bound on the error of every step."""
