"""Plans, contrasts, decision rules, live trials and their records."""
