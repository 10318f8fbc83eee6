"""The generated sections of the docs."""

from cbm_experiments import manual


def test_generated_text_is_wrapped_and_its_lists_hang():
    for text in manual.sections().values():
        for block in text.split("\n\n"):
            lines = block.split("\n")
            assert block.startswith("|") or max(map(len, lines)) <= 100
            assert not block.startswith("- ") or all(x.startswith(("- ", "  ")) for x in lines)


def test_wrapping_starts_no_list_and_splits_no_code():
    for n in range(80, 100):
        line = "x" * n + " a - b + c 1. d `e f g`"
        first, second = manual.wrapped(line).split("\n")
        assert f"{first} {second}" == line
        assert second[0] in "abcd`"
