import { MigrationInterface, QueryRunner } from 'typeorm'

export class CreateShop1700000000000 implements MigrationInterface {
  name = 'CreateShop1700000000000'

  public async up(queryRunner: QueryRunner): Promise<void> {
    await queryRunner.query(
      `CREATE TABLE "customer" ("id" SERIAL NOT NULL, "name" text NOT NULL, "is_preferred" boolean NOT NULL DEFAULT false, "features" bit(64) NOT NULL DEFAULT '0000000000000000000000000000000000000000000000000000000000000000', CONSTRAINT "PK_a7a13f4cacb744524e44dfdad32" PRIMARY KEY ("id"))`,
    )
    await queryRunner.query(
      `CREATE INDEX "IDX_fa1885caa2cdd654c9c3e4f3b8" ON "customer"  ("features") WHERE get_bit("features", 2) = 1`,
    )
    await queryRunner.query(
      `CREATE TABLE "orders" ("id" SERIAL NOT NULL, "total" numeric(12,0) NOT NULL, "placed_at" TIMESTAMP NOT NULL DEFAULT now(), "customer_id" integer NOT NULL, CONSTRAINT "PK_710e2d4957aa5878dfe94e4ac2f" PRIMARY KEY ("id"))`,
    )
    await queryRunner.query(`CREATE INDEX "orders_placed_at" ON "orders"  ("placed_at") `)
    await queryRunner.query(`CREATE INDEX "orders_customer_id" ON "orders"  ("customer_id") `)
    await queryRunner.query(
      `ALTER TABLE "orders" ADD CONSTRAINT "orders_customer_id_fkey" FOREIGN KEY ("customer_id") REFERENCES "customer"("id") ON DELETE NO ACTION ON UPDATE NO ACTION`,
    )
  }

  public async down(queryRunner: QueryRunner): Promise<void> {
    await queryRunner.query(`ALTER TABLE "orders" DROP CONSTRAINT "orders_customer_id_fkey"`)
    await queryRunner.query(`DROP INDEX "public"."orders_customer_id"`)
    await queryRunner.query(`DROP INDEX "public"."orders_placed_at"`)
    await queryRunner.query(`DROP TABLE "orders"`)
    await queryRunner.query(`DROP INDEX "public"."IDX_fa1885caa2cdd654c9c3e4f3b8"`)
    await queryRunner.query(`DROP TABLE "customer"`)
  }
}
