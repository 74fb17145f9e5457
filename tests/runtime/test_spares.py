from concurrent.futures import ThreadPoolExecutor

from jaxcop.runtime.spares import Spares


class Buffer:
    ready = False

    def is_ready(self):
        return self.ready


def test_a_buffer_in_use_is_lent_only_to_the_thread_that_uses_it():
    spares, buffer = Spares(), Buffer()
    spares.give_back("shape", buffer)
    with ThreadPoolExecutor(1) as other:
        assert other.submit(spares.take, "shape").result() is None
        assert spares.take("another shape") is None
        assert spares.take("shape") is buffer
        spares.give_back("shape", buffer)
        buffer.ready = True
        assert other.submit(spares.take, "shape").result() is buffer
    assert spares.take("shape") is None
