"""Real trials: comparing their arms, applying their boundaries, and forecasting their cuts."""
