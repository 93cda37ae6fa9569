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
    "address.js" "answer.js" "api.js" "builder.js" "clusters.js" "cube.js" "details.js" "dom.js" "download.js"
    "editor.js" "examples.js" "format.js" "graph.js" "lattice.js" "layout.js" "legend.js" "main.js"
    "matrix.js" "operations.js" "palette.js" "panel.js" "pattern.js" "popup.js" "query.js" "scene.js"
    "schema.js" "shapes.js" "table.js" "theme.js" "values.js" "viewport.js" "walk.js"
};
