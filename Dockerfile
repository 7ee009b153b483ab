FROM python:3.12-slim AS build
WORKDIR /source
COPY . .
RUN python -m venv /opt/fedlogit \
    && /opt/fedlogit/bin/pip install --no-cache-dir --constraint constraints.txt .

FROM python:3.12-slim
# 999 is also the user of the RabbitMQ image, which must read a key that is written from this one.
# A new volume takes its owner from the folder that it is mounted on.
RUN groupadd --gid 999 fedlogit \
    && useradd --uid 999 --gid 999 --create-home fedlogit \
    && for name in broker coordinator north river city analyst; do \
        install -d -o 999 -g 999 -m 0700 "/srv/fedlogit/$name"; \
    done
COPY --from=build /opt/fedlogit /opt/fedlogit
COPY scripts/compose-setup.sh /opt/fedlogit/bin/
ENV PATH=/opt/fedlogit/bin:$PATH PYTHONUNBUFFERED=1
USER 999:999
WORKDIR /srv/fedlogit
CMD ["fedlogit", "--help"]
