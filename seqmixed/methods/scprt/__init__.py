"""Designs by the sequential conditional probability ratio test (Wang, Yuan and Tan 2016)."""
