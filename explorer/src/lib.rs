//! The files of the explorer page, built into the binary. Internal to graphcube.
//!
//! The page is plain JavaScript modules in `page/`, with no build step. This crate only carries them, so that they
//! are packaged and installed with the rest.

macro_rules! files {
    ($($name:literal)*) => {
        [
            ("/", include_str!("../page/index.html")),
            $((concat!("/explorer/", $name), include_str!(concat!("../page/", $name))),)*
        ]
    };
}

/// Each path with its text.
pub static FILES: &[(&str, &str)] = &files! {
    "icon.svg" "layout.css" "pictures.css" "theme.css"
    "activity.js" "address.js" "answer.js" "api.js" "builder.js" "change.js" "chart.js" "clusters.js"
    "condition.js" "cube.js" "details.js" "dom.js" "download.js" "editor.js" "examples.js" "find.js" "format.js"
    "graph.js" "grid.js" "headline.js" "lattice.js" "layout.js" "legend.js" "listing.js" "main.js" "matrix.js" "operations.js"
    "palette.js" "pane.js" "panel.js" "pattern.js" "popup.js" "prune.js" "query.js" "reading.js" "refreshes.js"
    "result.js" "scene.js" "schema.js" "shapes.js" "table.js" "theme.js" "trend.js" "values.js" "viewport.js"
    "walk.js"
};
