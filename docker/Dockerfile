# From the root of the checkout:
#   docker build -f docker/Dockerfile -t hybridfe .
#   docker build -f docker/Dockerfile -t hybridfe:cuda --build-arg VARIANT=cuda .
FROM debian:13-slim

ARG VARIANT=cpu
COPY . /usr/src/hybridfe
RUN cd /usr/src/hybridfe && bash docker/install.sh "$VARIANT"

ENV PATH=/opt/hybridfe/bin:$PATH \
    LANG=C.UTF-8 \
    OMPI_MCA_btl=self,sm \
    PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility
USER hybridfe
WORKDIR /home/hybridfe
CMD ["mpirun", "-n", "2", "python", "demos/reentrant_corner.py"]
