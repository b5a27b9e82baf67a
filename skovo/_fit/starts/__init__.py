"""The search for robust fits, from which the outlier test and the solver start.

Start at `search`. A line gets fits to random and to central rows (`linear`). A curve
gets its guesses and random `draws`, improved by a `robust_descent` (`curve`), and a sum
is built part by part (`sums`). `restarts` searches again where the flags cast doubt.
"""
