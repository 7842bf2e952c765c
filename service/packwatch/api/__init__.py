"""REST, WebSocket, metrics and the dashboard, over any `Backend`."""
