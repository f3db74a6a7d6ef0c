"""What a call tells its user beside its result."""

import logging

log = logging.getLogger("lpclust_dask")


class Warnings(list[str]):
    """Those that one call has given. Several passes may find the same thing, and it is said once."""

    def add(self, *texts: str | None) -> None:
        for text in texts:
            if text and text not in self:
                self.append(text)
                log.warning("%s", text)
