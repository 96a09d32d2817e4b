"""Back ends run sweeps. None of them holds a method's formula."""
