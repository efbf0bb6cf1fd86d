"""``exp(f + g - M / reg)`` as an operator, over every kind of cost and storage."""
