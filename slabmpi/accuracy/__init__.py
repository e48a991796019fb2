"""How far a solution is from that of the problem itself, and what to change."""
