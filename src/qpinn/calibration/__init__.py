"""From histories to problems: estimates and the backtest."""
