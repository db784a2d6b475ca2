"""Average precision, its intervals and paired differences, and the cost of the link."""
