//! Starts the simulator for `dev`.

use std::{path::PathBuf, sync::Arc};

use anyhow::Context;
use poem::{Endpoint, EndpointExt, Request, Route, Server, listener::TcpAcceptor};
use serde_json::Value;
use tokio::net::TcpListener;

use super::{controls::Controls, guard::Guard, products::Catalog, simulator::Simulator};
use crate::store::Store;

/// It runs until the process ends.
pub async fn start(
    listener: TcpListener,
    file: PathBuf,
    api_key: &str,
    store: &Store,
    products: Vec<Value>,
    guard: Guard,
) -> anyhow::Result<Controls> {
    // A database that was there before it has purchases that it must know.
    let known = if file.exists() { Vec::new() } else { store.processed_events().await? };
    let simulator = Simulator::open(api_key.into(), Some(file)).context("`dev --reset` starts afresh")?;
    if let Ok(catalog) = store.catalog::<Catalog>().await {
        let sold = catalog.default_products();
        for id in
            products.iter().map(|it| &it["product_id"]).filter(|id| sold.iter().all(|it| it["product_id"] != **id))
        {
            eprintln!("The product {id} is not sold until it is in `plans` or `packs`.");
        }
    }
    simulator.change(|world| {
        known.iter().for_each(|event| world.remember(&event.event_type, &event.data));
        products.into_iter().for_each(|product| world.put("products", product));
    });

    let controls = Controls { simulator: simulator.clone(), store: store.clone() };
    let routes =
        Route::new().nest("/simulate", controls.clone().routes()).nest_no_strip("/", stocked(controls.clone()));
    tokio::spawn(Server::new_with_acceptor(TcpAcceptor::from_tokio(listener)?).run(guard.protect(routes)));
    tokio::spawn(async move { simulator.keep_delivering().await });
    Ok(controls)
}

/// Before it lists or sells products, it adds any that the app has mapped since.
fn stocked(Controls { simulator, store }: Controls) -> impl Endpoint {
    simulator.clone().endpoint().before(move |request: Request| {
        let (simulator, store) = (Arc::clone(&simulator), store.clone());
        async move {
            if matches!(request.uri().path(), "/products" | "/checkouts")
                && let Ok(catalog) = store.catalog::<Catalog>().await
            {
                simulator.change(|world| {
                    for product in catalog.default_products() {
                        if world.get("products", &product["product_id"]).is_err() {
                            world.put("products", product);
                        }
                    }
                });
            }
            Ok(request)
        }
    })
}
