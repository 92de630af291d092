"""Binary and count outcomes, by generalised estimating equations (Liang and Zeger 1986)."""
