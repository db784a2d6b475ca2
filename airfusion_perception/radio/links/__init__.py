"""Link layers: how pilots, digital messages and analogue symbols use the channel's time."""
