import type { MigrationInterface, QueryRunner } from 'typeorm'

/** The rows of the shop. The other migrations come from `typeorm migration:generate`. */
export class FirstCustomers1700000000500 implements MigrationInterface {
  async up(runner: QueryRunner): Promise<void> {
    await runner.query(`INSERT INTO customer (name, is_preferred)
      VALUES ('Corner Bakery', true), ('Harbour Books', true), ('Hill Garage', false)`)
    await runner.query('INSERT INTO orders (customer_id, total) VALUES (1, 80), (1, 45), (2, 30), (3, 500)')
  }

  async down(runner: QueryRunner): Promise<void> {
    await runner.query('TRUNCATE orders, customer RESTART IDENTITY')
  }
}
