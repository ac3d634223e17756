"""The part of an exported core that people read: its top module, and its instantiation template."""
