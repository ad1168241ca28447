"""The steps from a request's tables to clean data, and to arrays that are matched with them."""
