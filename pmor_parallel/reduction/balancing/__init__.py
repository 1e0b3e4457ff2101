"""Balancing methods: each supplies two Gramian factors and a bound."""
