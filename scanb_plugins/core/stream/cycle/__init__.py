"""The life cycle of a stream: warm up, watch, raise an alarm, follow its incident, and learn again."""
