"""Studies and the command line. The commands are the public interface: see docs/commands.md."""

__all__: list[str] = []
