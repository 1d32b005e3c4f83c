FROM rust:1.95-slim-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo build --release --locked

FROM debian:bookworm-slim
# HTTPS to Supabase and Dodo trusts the system's certificates.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /src/target/release/dodo-supabase /usr/local/bin/
USER nobody
EXPOSE 8080
CMD ["dodo-supabase", "serve"]
