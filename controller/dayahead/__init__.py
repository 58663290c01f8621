"""The day-ahead desk: curves, risk models, the bid, the nightly job and the backtest."""
