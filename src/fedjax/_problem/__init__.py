"""One call's input, checked and converted once, before anything is compiled."""
