# Compiles every edit of FreeIPA's source in the tree that the lab's image was built from.
ARG FREEIPA
FROM $FREEIPA
COPY compile edits.json /build/
RUN /build/compile /build/edits.json
