name: Release

on:
  push:
    tags: ["v[0-9]+.[0-9]+.[0-9]+"]

permissions:
  contents: read

jobs:
  # Packing checks that the npm packages have the crate's version too.
  version:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - name: Check that the tag is the crate's version
        run: |
          version="$(sed -n 's/^version = "\(.*\)"$/\1/p' Cargo.toml)"
          if [ "$GITHUB_REF_NAME" != "v$version" ]; then
            echo "::error::The tag is $GITHUB_REF_NAME, but the crate is at $version."
            exit 1
          fi

  ci:
    needs: version
    uses: ./.github/workflows/ci.yml

  binaries:
    needs: version
    strategy:
      matrix:
        include:
          # A binary may need a glibc as new as its builder's, so these are the oldest runners.
          - { platform: linux-x64, runner: ubuntu-22.04 }
          - { platform: linux-arm64, runner: ubuntu-22.04-arm }
          - { platform: darwin-x64, runner: macos-15-intel }
          - { platform: darwin-arm64, runner: macos-15 }
    runs-on: ${{ matrix.runner }}
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - run: rustup toolchain install 1.95 --profile minimal && rustup default 1.95
      - run: cargo build --release --locked
      - run: target/release/dodo-supabase --version
      - uses: actions/upload-artifact@v7
        with:
          name: ${{ matrix.platform }}
          path: target/release/dodo-supabase

  # Apart from publishing, so that no dependency runs beside a token.
  pack:
    needs: binaries
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - uses: actions/setup-node@v6
        with:
          node-version: 24
      - uses: actions/download-artifact@v8
        with:
          pattern: "{linux,darwin}-*"
          path: binaries
      - name: Pack the npm packages and the archives
        run: |
          mkdir -p dist/archives
          binaries=()
          for dir in binaries/*; do
            platform="$(basename "$dir")"
            binaries+=("$platform=$dir/dodo-supabase")
            chmod +x "$dir/dodo-supabase"
            tar -czf "dist/archives/dodo-supabase-$platform.tar.gz" LICENSE -C "$dir" dodo-supabase
          done
          node client/cli/pack.js dist/npm "${binaries[@]}"
          cd client
          npm ci --ignore-scripts
          npm pack --pack-destination ../dist/npm
      - uses: actions/upload-artifact@v7
        with:
          name: dist
          path: dist

  image:
    needs: [ci, pack]
    runs-on: ubuntu-24.04
    permissions:
      contents: read
      packages: write
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - run: docker build --tag dodo-supabase .
      - run: docker run --rm dodo-supabase dodo-supabase --version
      - name: Publish the image
        env:
          REGISTRY: ${{ vars.IMAGE_REGISTRY }}
          TOKEN: ${{ github.token }}
        run: |
          docker login "${REGISTRY:?Set the repository variable IMAGE_REGISTRY}" --username "$GITHUB_ACTOR" --password-stdin <<<"$TOKEN"
          for tag in "${GITHUB_REF_NAME#v}" latest; do
            docker tag dodo-supabase "$REGISTRY/${GITHUB_REPOSITORY,,}:$tag"
            docker push "$REGISTRY/${GITHUB_REPOSITORY,,}:$tag"
          done

  # After the image, because npm never takes a version twice.
  npm:
    needs: image
    runs-on: ubuntu-24.04
    permissions: {}
    steps:
      - uses: actions/setup-node@v6
        with:
          node-version: 24
      - uses: actions/download-artifact@v8
        with:
          name: dist
      - name: Publish the packages
        env:
          NPM_TOKEN: ${{ secrets.NPM_TOKEN }}
        run: |
          registry="$(npm config get registry)"
          npm config set "${registry#https:}:_authToken" "${NPM_TOKEN:?Add the secret NPM_TOKEN}"
          version="${GITHUB_REF_NAME#v}"
          # The launcher follows its binaries. A second try skips what the first one published.
          for name in dodo-supabase-cli-{linux,darwin}-{x64,arm64} dodo-supabase-cli dodo-supabase; do
            npm view "$name@$version" version 2>/dev/null | grep . || npm publish "./npm/$name-$version.tgz"
          done

  archives:
    needs: npm
    runs-on: ubuntu-24.04
    permissions:
      contents: write
    steps:
      - uses: actions/download-artifact@v8
        with:
          name: dist
      - name: Publish the binaries
        env:
          GH_TOKEN: ${{ github.token }}
        run: gh release create "$GITHUB_REF_NAME" archives/* --repo "$GITHUB_REPOSITORY" --verify-tag --generate-notes
