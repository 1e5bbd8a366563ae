"""Turns an estimated market into weights, trades and a backtest."""
