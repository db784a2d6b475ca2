"""The link without slots, on which digital messages travel at the Shannon rate."""
