"""Likelihoods of linear networks by their generating function, with no unseen molecule listed.

The chance that a newborn molecule will be seen in each column follows from a small matrix
exponential, and a capture only multiplies it. Counting just those molecules, at their birth, gives
counts that never fall. So each coefficient of the generating function follows from the lower ones,
and no count above the cells' own is needed. There is no Fourier transform, and hence no aliasing. A
cell keeps its digits down to a probability of 1e-500, and much further if it has too many
molecules. Below that, listing takes over.

Time is crossed in Radau steps of order 15, and a steady state is followed from an age that fewer
than 1e-14 of the molecules reach. The error is an estimate: the difference from a mesh with fewer
steps. Gradients are central differences on that mesh.
"""
