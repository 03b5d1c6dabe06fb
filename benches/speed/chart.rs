use std::fmt::Write;

const LABEL_WIDTH: f64 = 250.0;
const BAR_WIDTH: f64 = 420.0;
const ROW: usize = 26;

pub struct Panel<'a> {
    pub title: &'a str,
    /// Name and microseconds.
    pub bars: Vec<(&'a str, f64)>,
}

/// Horizontal bars, on one scale for all panels.
pub fn svg(panels: &[Panel<'_>], highlighted: &str) -> String {
    let longest = panels
        .iter()
        .flat_map(|panel| &panel.bars)
        .map(|bar| bar.1)
        .fold(0.0, f64::max);
    let (mut body, mut y) = (String::new(), 0);
    for Panel { title, bars } in panels {
        y += ROW + 8;
        writeln!(
            body,
            r#"<text x="12" y="{y}" font-weight="bold">{title}</text>"#
        )
        .unwrap();
        for (name, time) in bars {
            y += ROW;
            let (width, top) = (time / longest * BAR_WIDTH, y - 14);
            let colour = if *name == highlighted {
                "#2f6fde"
            } else {
                "#aab2c0"
            };
            writeln!(
                body,
                r#"<text x="{}" y="{y}" text-anchor="end">{name}</text>"#,
                LABEL_WIDTH - 8.0
            )
            .unwrap();
            writeln!(body, r#"<rect x="{LABEL_WIDTH}" y="{top}" width="{width:.1}" height="18" fill="{colour}"/>"#).unwrap();
            writeln!(
                body,
                r#"<text x="{:.1}" y="{y}">{time:.2} µs</text>"#,
                LABEL_WIDTH + width + 6.0
            )
            .unwrap();
        }
    }
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"760\" height=\"{}\" font-family=\"sans-serif\" font-size=\"13\">\n\
         <rect width=\"100%\" height=\"100%\" fill=\"white\"/>\n{body}</svg>\n",
        y + ROW
    )
}
