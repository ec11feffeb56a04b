"""The three studies of Choi and Oh, written on the public interface of torchdhem."""
