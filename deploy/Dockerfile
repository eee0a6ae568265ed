# UNTESTED: this file has never been built. From the root of a checkout:
#   docker build -f deploy/Dockerfile -t unanim .
# The full image has the compiler that SQLite needs where no prebuilt binary can be had.
FROM node:22-bookworm AS build
WORKDIR /app
COPY package.json package-lock.json tsconfig.json tsconfig.build.json ./
COPY proto proto
COPY src src
RUN npm ci && npm prune --omit=dev --ignore-scripts

FROM node:22-bookworm-slim
WORKDIR /app
COPY --from=build /app/package.json ./
COPY --from=build /app/node_modules node_modules
COPY --from=build /app/dist dist
COPY proto proto
COPY console console
RUN chmod +x dist/cli/main.js && ln -s /app/dist/cli/main.js /usr/local/bin/unanim && install -d -o node /data
USER node
# The log is in /data/unanim-data. Give /data a named volume: without the log, prepared branches cannot be decided.
# After the first start, set UNANIM_EXPECT_LOG to its id, so that an empty volume is refused.
WORKDIR /data
VOLUME /data
# These addresses need TLS and credentials, or UNANIM_INSECURE=true. Set UNANIM_ADVERTISE too.
ENV UNANIM_LISTEN=0.0.0.0:7420 UNANIM_HTTP=0.0.0.0:7421
EXPOSE 7420 7421
ENTRYPOINT ["unanim"]
CMD ["serve"]
