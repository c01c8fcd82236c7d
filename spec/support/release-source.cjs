// Makes the data source of a release that is described as JSON, for a test's own process and for the command lines.
/* global exports */
const { DataSource, EntitySchema } = require('typeorm')
const { PgView, PgViewsSubscriber } = require('pgviews-typeorm')

exports.dataSourceOf = ({ url, tables, views, migrations }) =>
  new DataSource({
    type: 'postgres',
    url,
    subscribers: [PgViewsSubscriber],
    entities: [
      ...Object.entries(tables).map(([name, columns]) => new EntitySchema({ name, columns })),
      ...Object.entries(views).map(([name, options]) => {
        const View = { [name]: class {} }[name]
        PgView(name, options)(View)
        return View
      }),
    ],
    migrations: migrations.map(
      (queries, position) =>
        class {
          name = `Release${1700000000001 + position}`
          async up(runner) {
            for (const { query, parameters } of queries) await runner.query(query, parameters)
          }
        },
    ),
  })
